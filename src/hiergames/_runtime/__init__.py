"""Running compiled programs: budgets, executors, simulators and failures."""
