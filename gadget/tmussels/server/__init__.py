"""Scans over sockets: the Gadgetron gadget, the TCP server, and the client that plays a scan to either."""
