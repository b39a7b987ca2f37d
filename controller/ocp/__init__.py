"""The optimal control problem as data: its statement, one stage of it, and its scaling."""
