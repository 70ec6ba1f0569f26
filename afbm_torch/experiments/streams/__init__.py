"""Streams of frames for a radio: sending them, decoding a recording, and counting its errors."""
