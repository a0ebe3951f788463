"""Where live frames come from: capture systems, cameras and recorded takes."""
