"""The links: their interfaces, their sockets, and where their far ends are."""
