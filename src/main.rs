//! The `pannier` command.

#[global_allocator]
static ALLOCATOR: pannier::Allocator = pannier::Allocator;

fn main() -> std::process::ExitCode {
    pannier::run()
}
