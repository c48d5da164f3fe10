"""How data arrive and leave: Gadgetron, the TCP server, files."""
