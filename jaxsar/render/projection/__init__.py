"""The picture that a projector shows, drawn with OpenGL."""
