"""Real applications, told only the address of the server."""
