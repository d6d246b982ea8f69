//! Subgroup creation: section III-C of the paper.

use orbway_wire::{Port, PortSet};

use crate::NextHops;

/// How many ports are weighed in every combination. A satellite has four that can be.
const MAX_WEIGHED: usize = 8;

/// The port of each member, given its `ways` from step 1.
pub fn assign(ways: &[NextHops]) -> impl Iterator<Item = Port> {
    // Step 2. A member's only bin must be chosen, so that just the others are open to choice.
    let forced: PortSet =
        ways.iter().filter(|each| each.high == each.low).map(|each| each.high).collect();
    let all: PortSet = ways.iter().flat_map(|each| [each.high, each.low]).collect();
    let open: PortSet = PortSet(all.0 & !forced.0).iter().take(MAX_WEIGHED).collect();

    // Step 3: the fewest bins that hold every member, and of those the most high priorities.
    let subsets =
        std::iter::successors(Some(open.0), |&bits| (bits > 0).then(|| (bits - 1) & open.0));
    let covering = subsets
        .map(|bits| PortSet(all.0 & !open.0 | bits))
        .filter(|bins| ways.iter().all(|each| bins.contains(each.high) || bins.contains(each.low)));
    let rank = |bins: &PortSet| {
        (bins.0.count_ones(), ways.iter().filter(|each| !bins.contains(each.high)).count(), bins.0)
    };
    let chosen = covering.min_by_key(rank).unwrap_or(all);

    // Step 4.
    ways.iter().map(move |each| if chosen.contains(each.high) { each.high } else { each.low })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ports(members: &[[u8; 2]]) -> Vec<u8> {
        let ways = members
            .iter()
            .map(|each| NextHops { high: Port::from_bits(each[0]), low: Port::from_bits(each[1]) });
        assign(&ways.collect::<Vec<_>>()).map(Port::number).collect()
    }

    #[test]
    fn the_papers_example_sends_2_and_5_up_and_the_rest_right() {
        assert_eq!(ports(&[[2, 1], [1, 1], [3, 2], [2, 2], [1, 4]]), [2, 1, 2, 2, 1]);
    }

    #[test]
    fn fewer_bins_beat_priorities_which_break_ties() {
        assert_eq!(ports(&[[1, 2], [3, 2]]), [2, 2]);
        assert_eq!(ports(&[[2, 1], [2, 1], [1, 2]]), [2, 2, 2]);
    }
}
