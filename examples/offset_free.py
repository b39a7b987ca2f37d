"""A constant load leaves plain MPC with a steady-state offset. The disturbance observer removes it."""

import etmpc

heater = {
    "plant": {
        "states": ["temperature"],
        "inputs": ["power"],
        "disturbances": ["load"],
        "dynamics": {"temperature": "-temperature + power - load"},
        "x0": [0.0],
        "u_min": 0,
        "u_max": 3,
    },
    "reference": {"temperature": 1.0},
    "disturbance": {"kind": "constant", "bound": 0.2},
    "controller": {"Q": 1, "R": 1, "horizon": 2.0, "intervals": 10},
    "trigger": {"kind": "pointwise", "level": 0.02},
    "run": {"duration": 10.0, "step": 0.05},
}

offsets = {}
for name, estimate in (("without the observer", False), ("with the observer", True)):
    result = etmpc.run(heater, {"scheme.estimate": estimate}, in_process=True)
    offsets[name] = abs(result.trajectory["temperature"][-1] - 1.0)
    print(f"{name}: an offset of {offsets[name]:.4f}, after {result.summary['events']} events")
