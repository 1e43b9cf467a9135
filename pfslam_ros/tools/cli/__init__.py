"""The `pfslam` command. Heavy modules load only once a command needs them, so that --help is quick."""

import sys
from collections.abc import Sequence

from pfslam_ros.core.errors import PfslamError, plain_interruptions
from pfslam_ros.core.libraries import require_libraries
from pfslam_ros.core.threads import collect_garbage_seldom, use_one_thread
from pfslam_ros.tools.cli.arguments import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    use_one_thread()
    collect_garbage_seldom()
    try:
        if arguments.command == "install":
            from pfslam_ros.tools.cli.install import install

            install(arguments.packages)
            return 0
        require_libraries()
        from pfslam_ros.tools.cli import commands

        with plain_interruptions():
            return getattr(commands, arguments.command)(arguments) or 0
    except PfslamError as error:
        print("pfslam:", *str(error).splitlines(), file=sys.stderr)
        return 1
    except KeyboardInterrupt as interruption:
        print(f"pfslam: interrupted{interruption}", file=sys.stderr)
        return 130
