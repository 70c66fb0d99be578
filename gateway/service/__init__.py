"""The running gateway, as trio tasks around the pump."""
