"""Run `unfolded-bdd-export` from a checkout."""

from unfolded_bdd.cli.export import main

if __name__ == "__main__":
    main()
