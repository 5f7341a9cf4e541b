"""What every compiled routine needs: the compiler and its cache, threads and random numbers."""
