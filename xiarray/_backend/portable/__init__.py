"""The interface, by job. Its bodies serve any eager library that follows the standard."""
