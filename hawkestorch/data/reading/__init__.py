"""One path from any table to events: `tables` finds the cells, `numbers` and `dates` parse them, `rows` checks them."""
