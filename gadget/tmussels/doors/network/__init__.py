"""The door for sockets: the server, and the client that plays a scan to it."""
