"""Links that cost money: what they have used this month, and when they must stop."""
