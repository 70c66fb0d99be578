"""What is sent, and how it becomes records."""
