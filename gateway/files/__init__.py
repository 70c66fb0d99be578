"""`send` and `receive`: trees of files, each of which is known by the hash of its content.

`sending` turns a source into records, and `receiving` turns records into verified files. Between them lies
one of two transports: `ordered` where there is feedback, and `striped` where there is none. A lone file is a
folder of one, and a pipe is an entry without a size.
"""
