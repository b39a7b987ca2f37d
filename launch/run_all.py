"""Start the four nodes and supervise them: `python launch/run_all.py [SCENARIO]` is `etmpc run`."""

import sys

if __name__ == "__main__":
    try:
        from etmpc.launch.cli import main
    except ModuleNotFoundError:
        sys.exit("etmpc is not installed for this Python. Run 'make run', or first 'python -m pip install -e .'")
    sys.exit(main(["run", *sys.argv[1:]]))
