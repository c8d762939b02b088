"""What all layers use: files, threads, progress, random numbers, and the compiling of kernels."""
