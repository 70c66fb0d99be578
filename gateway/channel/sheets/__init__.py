"""Today's hardware, described by its data sheets: link budgets, and what the weather leaves of them."""
