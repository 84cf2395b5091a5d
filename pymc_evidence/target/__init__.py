"""All that reads a PyMC model or its draws, and turns them into arrays and callables."""
