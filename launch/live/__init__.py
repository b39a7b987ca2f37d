"""The live page of a run.

`feed.py` keeps the recent past in the plant's process, and sends a picture of it a few times a second without ever
waiting. `server.py` is a process of its own, which keeps only the newest picture and serves it with `page.html`. So no
browser, however slow, reaches the loop.
"""
