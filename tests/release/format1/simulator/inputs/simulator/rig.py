import math


class Lag:
    """x' = -rate·x + u + w, solved exactly."""

    def __init__(self, x0, step, rate):
        self.x, self.step, self.rate = x0, step, rate

    def advance(self, u, w):
        self.x += ((u + w) / self.rate - self.x) * -math.expm1(-self.rate * self.step)
        return self.x
