"""A model of the healthy error, and filters that weigh each fault against health."""
