//! The memory limit that Linux's control groups put on this process.

use std::fs;
use std::path::{Path, PathBuf};

/// The lowest limit, and the folder of the group that has it.
///
/// `None` where there is no limit, which includes every system without control groups.
pub fn tightest() -> Option<(u64, PathBuf)> {
    let membership = fs::read_to_string("/proc/self/cgroup").ok()?;
    lowest_limit(Path::new("/sys/fs/cgroup"), &membership)
}

/// A group is bound by every ancestor's limit as well as its own. In a container the path may not
/// exist below `root`; the walk then ends at `root`, which is the container's own group.
fn lowest_limit(root: &Path, membership: &str) -> Option<(u64, PathBuf)> {
    let groups = membership.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let group = Path::new(group.trim_start_matches('/'));
        if controllers.is_empty() {
            Some((root.to_owned(), group, "memory.max"))
        } else {
            (controllers.split(',').any(|name| name == "memory"))
                .then(|| (root.join("memory"), group, "memory.limit_in_bytes"))
        }
    });
    groups
        .flat_map(|(mount, group, file)| {
            (group.ancestors()).map(move |ancestor| mount.join(ancestor).join(file))
        })
        .filter_map(|file| {
            let limit = fs::read_to_string(&file).ok()?.trim().parse().ok()?;
            Some((limit, file.parent()?.to_owned()))
        })
        .min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_on_the_way_to_the_root_counts() {
        let root = tempfile::tempdir().unwrap();
        let root = root.path();
        fs::create_dir_all(root.join("pod/app")).unwrap();
        fs::write(root.join("pod/app/memory.max"), "max\n").unwrap();
        assert_eq!(lowest_limit(root, "0::/pod/app\n"), None);
        fs::write(root.join("pod/memory.max"), "1000\n").unwrap();
        assert_eq!(
            lowest_limit(root, "0::/pod/app\n"),
            Some((1000, root.join("pod")))
        );

        fs::create_dir(root.join("memory")).unwrap();
        fs::write(root.join("memory/memory.limit_in_bytes"), "500\n").unwrap();
        let version_1 = "5:cpu:/docker/a\n4:memory:/docker/a\n";
        assert_eq!(
            lowest_limit(root, version_1),
            Some((500, root.join("memory")))
        );
    }
}
