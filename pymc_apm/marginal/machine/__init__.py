"""An interpreter of vector instructions, compiled once, so that no model needs compiling."""
