"""Print this node's address on the network that leads to the scheduler. Worker jobs run this.

A node's own name will not do: many systems resolve it to a loopback address.
"""

import socket
import sys

if __name__ == "__main__":
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((sys.argv[1], 1))  # only picks the route, and sends nothing
        print(probe.getsockname()[0])
