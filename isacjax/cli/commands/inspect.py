"""List the variables of .npz, .npy or .mat files, with their shapes.

Only headers are read. Members of structs and cells are listed under the dotted names that
the link flags of `isacjax solve` take.
"""

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE")


def run(arguments: argparse.Namespace) -> int:
    from isacjax.io.formats.detection import listing, open_variables

    for path in arguments.files:
        print(listing(path, open_variables(path), most=None))
    return 0
