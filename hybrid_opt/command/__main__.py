from hybrid_opt.command import main

if __name__ == "__main__":
    raise SystemExit(main())
