"""The far ends, and the links, sessions and quotas that lead to them."""
