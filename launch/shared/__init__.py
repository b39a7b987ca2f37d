"""A run of several loops on one `[channel]`.

    placing.py      each loop's seed, disturbance and starting time
    host.py         one role's nodes for all loops; `remote.py` puts it in a process of its own
    loop.py         passes one loop's messages between the hosts, and its packets over the channel
    simulation.py   runs all loops to their end, and `summary.py` sums that up
    running.py      `etmpc run` for such a scenario

The channel itself is `core/network/channel/`.
"""
