"""What follows from sorting alone: ranks, classes, and Chatterjee's coefficient."""
