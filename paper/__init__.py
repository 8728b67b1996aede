"""`make paper`: every figure of Ferreira and Mucciolo, at sizes for a small machine."""
