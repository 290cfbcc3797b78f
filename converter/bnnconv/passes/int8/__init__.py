"""The 8-bit data flow.

While these rewrites run, an int8 tensor hides behind the BDequantize that recreates its float tensor,
so the graph is valid after every rewrite. An op that can read int8 reaches behind it, and a BDequantize
that nothing reads any more disappears.

Int8 values are raw: each channel's scale lives in the constants of the ops that write and read it.
"""
