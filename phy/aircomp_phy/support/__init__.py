"""What every stage leans on, and none of it radio: arrays, vectors, threads, seeds, settings and the kernel cache."""
