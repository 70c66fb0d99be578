"""What an operator reaches: the control socket, HTTP and the log."""
