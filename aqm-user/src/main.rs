fn main() -> std::process::ExitCode {
    aqm_user::commands::main()
}
