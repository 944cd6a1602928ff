"""A result is presented once, and each format only renders that.

A kind of result is a dataclass that derives from `result.Result`. Its fields are for programs. Its
`presentation()` is for people, and is built from the types in `content`. The modules `text`,
`html`, `csv` and `json` each render any result. `facts` has their shared wording.
"""
