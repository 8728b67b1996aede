"""`make paper`: every figure of Ferreira and Mucciolo, and answers to its open questions."""
