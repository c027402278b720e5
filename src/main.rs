fn main() -> std::process::ExitCode {
    provision_users::run()
}
