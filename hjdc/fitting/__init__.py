"""A network and labelled points in, a fitted network out. Knows no problem and no method."""
