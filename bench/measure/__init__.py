"""How an index is measured: clocks, memory, tuning, and speed at equal recall."""
