"""Plans, executors, stages and the coordinator."""
