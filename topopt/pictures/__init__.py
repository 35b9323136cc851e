"""Pictures, drawn by Matplotlib's Agg backend: no display and no OpenGL."""
