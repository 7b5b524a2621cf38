//! The `sassd` program.

fn main() -> std::process::ExitCode {
    sassd::cli::main()
}
