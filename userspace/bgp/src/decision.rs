//! The decision process: RFC 4271 9.1.2, in the seven steps of Bonaventure's textbook.

use std::cmp::Reverse;

use smallvec::SmallVec;

use crate::rib::{Kind, Path, Route};

/// Which of `paths` is best, and the step that left only that one. `preference` gives the local
/// preference of each that takes part.
pub fn choose(
    paths: &[Path],
    preference: impl Fn(&Route) -> Option<u32>,
) -> Option<(usize, &'static str)> {
    let takes_part =
        |(_, path): &(usize, &Path)| path.route.is_eligible() && preference(&path.route).is_some();
    let mut left: SmallVec<[(usize, &Route); 16]> = paths
        .iter()
        .enumerate()
        .filter(takes_part)
        .map(|(index, path)| (index, &*path.route))
        .collect();
    let has_unreachable =
        || paths.iter().any(|path| path.route.preference.is_some() && !path.route.is_eligible());
    match left[..] {
        [] => return None,
        [(only, _)] => {
            return Some((
                only,
                if has_unreachable() { "1: reachable next hop" } else { "the only path" },
            ));
        }
        _ => {}
    }
    macro_rules! keep_least {
        ($step:literal, $key:expr) => {
            let key: &dyn Fn(&Route) -> _ = &$key;
            let least = left.iter().map(|(_, route)| key(route)).min();
            left.retain(|(_, route)| Some(key(route)) == least);
            if let [(only, _)] = left[..] {
                return Some((only, $step));
            }
        };
    }
    keep_least!("originated here", |route| !route.is_local());
    keep_least!("2: highest local preference", |route| Reverse(preference(route)));
    keep_least!("2: a tie goes to the ground", |route| route.is_by_satellite());
    keep_least!("3: shortest AS path", |route| route.attributes().as_path.length());
    keep_least!("3: lowest origin", |route| route.attributes().origin);
    // MEDs are compared only among the paths from one AS.
    let rivals = left.clone();
    let offer = |route: &Route| {
        (route.attributes().as_path.neighbour(), route.attributes().med.unwrap_or(0))
    };
    keep_least!("4: lowest MED", |route| {
        let (from, med) = offer(route);
        rivals.iter().map(|(_, rival)| offer(rival)).any(|rival| rival.0 == from && rival.1 < med)
    });
    keep_least!("5: eBGP before iBGP", |route| route.source.kind == Kind::Internal);
    keep_least!("6: nearest next hop", |route| route.next_hop.reach.get().map(|reach| reach.cost));
    keep_least!("7: lowest router id", |route| {
        let reflected = route.attributes().optional.as_deref();
        let originator =
            reflected.and_then(|optional| optional.originator).unwrap_or(route.source.router_id);
        (originator, reflected.map_or(0, |optional| optional.clusters.len()), route.source.address)
    });
    left.iter()
        .min_by_key(|(index, _)| paths[*index].id)
        .map(|&(index, _)| (index, "7: lowest path id"))
}
