from brainenc.cli.main import main

if __name__ == "__main__":  # the processes of a distributed run import this too
    raise SystemExit(main())
