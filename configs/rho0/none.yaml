# For a problem with a region.
{}
