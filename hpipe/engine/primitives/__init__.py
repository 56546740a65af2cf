"""Small fast pieces that the passes are written in: dense blocks, vector code and memory."""
