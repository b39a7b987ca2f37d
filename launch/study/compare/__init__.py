"""`etmpc compare`: each trigger against periodic MPC, at equal cost."""
