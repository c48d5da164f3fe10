"""Runs pure functions in other processes, so that frames which are worked on at once do not queue for the GIL.

A frame in a plane is thousands of short calls into NumPy. Threads hand the GIL to each other at every call, which can
cost more than a second core gains. Volumes are made of long calls, and stay on threads (parallel.py).
"""

from tmussels.offload.processes import offloaded, side_processes

__all__ = ["offloaded", "side_processes"]
