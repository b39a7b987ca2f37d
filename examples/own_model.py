"""Bring a Duffing oscillator to rest with event-triggered MPC, and save the plot as duffing.png."""

import etmpc


def duffing(x, u, w, p):
    position, velocity = x
    return [velocity, -position - p.stiffening * position**3 - p.damping * velocity + u[0] + w[0]]


scenario = etmpc.from_function(
    duffing,
    states=["position", "velocity"],
    inputs=["force"],
    disturbances=["push"],
    parameters={"stiffening": 0.5, "damping": 0.4},
    x0=[0.5, 0],
    u_min=-1,
    u_max=1,
    Q=1,
    R=1,
    horizon=3,
    intervals=15,
    duration=9,
    settings={"disturbance.kind": "sine", "disturbance.bound": 0.01},
)
result = etmpc.run(scenario, in_process=True)
print(f"{result.summary['events']} events, at a cost of {result.summary['cost']:.3f}")
result.plot().savefig("duffing.png")
