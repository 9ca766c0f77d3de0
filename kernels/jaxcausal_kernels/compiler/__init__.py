"""How a recursion that is written for one fit is laid out for many, on each platform. `loops` applies it."""
