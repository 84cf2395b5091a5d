"""Finding and weighing the regions that hold mass. Arrays only."""
