fn main() -> std::process::ExitCode {
    burstline::main()
}
