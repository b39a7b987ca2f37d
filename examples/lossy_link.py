"""What does packet loss cost? Run the bundled cart over a late link at three loss rates, on the same five seeds."""

import etmpc

study = etmpc.sweep("cart", {"network.delay": 0.1}, vary={"network.loss": [0, 0.1, 0.3]}, runs=5, jobs=1)
for point in study.summary["points"]:
    loss, mean = point["settings"]["network.loss"], point["mean"]
    print(f"{loss:4.0%} lost: {mean['packets']:.1f} packets, at a cost of {mean['cost']:.4f}")
