"""Jobs and resume, stages, the shuffle, the plan and executors. Knows nothing of clustering."""
